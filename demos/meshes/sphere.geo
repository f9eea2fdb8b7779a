// A sphere of radius 1 in air, inside a shell that can serve as an absorbing layer.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1};
Sphere(2) = {0, 0, 0, 1.6};
Sphere(3) = {0, 0, 0, 2.6};
BooleanFragments{Volume{1, 2, 3}; Delete;}{}
Physical Volume("sphere") = {1};
Physical Volume("air") = {2};
Physical Volume("layer") = {3};
Field[1] = MathEval;
Field[1].F = "0.2 + 0.3 * Sqrt(x^2 + y^2 + z^2)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeMin = 0.5;
Mesh.MeshSizeFromPoints = 0;
Mesh.ElementOrder = 2;
Mesh.HighOrderOptimize = 1;
