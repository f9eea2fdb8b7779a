// The cross-section of a dielectric rod of radius 1, in a pipe that is five times as wide.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 5};
Disk(2) = {0, 0, 0, 1};
BooleanFragments{Surface{1, 2}; Delete;}{}
Physical Surface("core") = {2};
Physical Surface("air") = {3};
Mesh.MeshSizeFromCurvature = 20;
Mesh.ElementOrder = 2;
