// A coil around an iron rod, in a box of air. Lengths are in metres.
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, -0.025, 0, 0, 0.05, 0.008};
Cylinder(2) = {0, 0, -0.01, 0, 0, 0.02, 0.022};
Cylinder(3) = {0, 0, -0.01, 0, 0, 0.02, 0.014};
BooleanDifference(4) = {Volume{2}; Delete;}{Volume{3}; Delete;};
Box(5) = {-0.05, -0.05, -0.05, 0.1, 0.1, 0.1};
BooleanFragments{Volume{1, 4, 5}; Delete;}{}
Physical Volume("iron") = {1};
Physical Volume("coil") = {4};
Physical Volume("air") = {5};
Physical Surface("wall") = CombinedBoundary{Volume{:};};
Mesh.MeshSizeFromPoints = 0;
Mesh.MeshSizeMax = 0.03;
Mesh.MeshSizeFromCurvature = 9;
Mesh.ElementOrder = 2;
Mesh.HighOrderOptimize = 1;
