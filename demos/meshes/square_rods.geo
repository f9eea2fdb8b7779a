// A cell of a square lattice of rods, whose radius is a fifth of their distance.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Disk(2) = {0.5, 0.5, 0, 0.2};
BooleanFragments{Surface{1, 2}; Delete;}{}
Physical Surface("dielectric") = {2};
Physical Surface("air") = {3};
e = 1e-3;
Periodic Curve{Curve In BoundingBox{1 - e, -e, -e, 1 + e, 1 + e, e}} =
  {Curve In BoundingBox{-e, -e, -e, e, 1 + e, e}} Translate{1, 0, 0};
Periodic Curve{Curve In BoundingBox{-e, 1 - e, -e, 1 + e, 1 + e, e}} =
  {Curve In BoundingBox{-e, -e, -e, 1 + e, e, e}} Translate{0, 1, 0};
Mesh.MeshSizeMax = 0.2;
Mesh.MeshSizeFromCurvature = 12;
Mesh.ElementOrder = 2;
