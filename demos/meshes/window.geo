// 40 mm of the waveguide WR-90, with a dielectric window 12 mm thick that starts 10 mm from port 1.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 22.86, 10.16, 10};
Box(2) = {0, 0, 10, 22.86, 10.16, 12};
Box(3) = {0, 0, 22, 22.86, 10.16, 18};
BooleanFragments{Volume{1, 2, 3}; Delete;}{}
Physical Volume("window") = {2};
Physical Volume("air") = {1, 3};
Physical Surface("port1") = Surface In BoundingBox{-1, -1, -1, 24, 11, 1};
Physical Surface("port2") = Surface In BoundingBox{-1, -1, 39, 24, 11, 41};
Mesh.MeshSizeMin = 9;
Mesh.MeshSizeMax = 9;
