// A cell of a cubic lattice of balls, whose radius is 0.3 times their distance.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
Sphere(2) = {0.5, 0.5, 0.5, 0.3};
BooleanFragments{Volume{1, 2}; Delete;}{}
Physical Volume("dielectric") = {2};
Physical Volume("air") = {3};
e = 1e-3;
For i In {0:2}
  x = (i == 0); y = (i == 1); z = (i == 2);
  low() = Surface In BoundingBox{-e, -e, -e, 1 - x + e, 1 - y + e, 1 - z + e};
  high() = Surface In BoundingBox{x - e, y - e, z - e, 1 + e, 1 + e, 1 + e};
  Periodic Surface{high(0)} = {low(0)} Translate{x, y, z};
EndFor
Mesh.MeshSizeMax = 0.5;
Mesh.MeshSizeFromPoints = 0;
Mesh.MeshSizeFromCurvature = 8;
Mesh.ElementOrder = 2;
