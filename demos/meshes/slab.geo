// A box of 20 by 10 by 30 mm, of which the first 5 mm in x are a dielectric.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 5, 10, 30};
Box(2) = {5, 0, 0, 15, 10, 30};
BooleanFragments{Volume{1, 2}; Delete;}{}
Physical Volume("teflon") = {1};
Physical Volume("air") = {2};
Physical Surface("interface") = Surface In BoundingBox{4, -1, -1, 6, 11, 31};
Mesh.MeshSizeMin = 9;
Mesh.MeshSizeMax = 9;
