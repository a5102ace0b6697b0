// The disc-* files are Gmsh 4.15's mesh of this, in each format. The centre is in no triangle.
Point(1) = {0, 0, 0, 0.7};
Point(2) = {1, 0, 0, 0.7};
Point(3) = {-0.6, 0.8, 0, 0.7};
Point(4) = {-0.6, -0.8, 0, 0.7};
Circle(1) = {2, 1, 3};
Circle(2) = {3, 1, 4};
Circle(3) = {4, 1, 2};
Curve Loop(1) = {1, 2, 3};
Plane Surface(1) = {1};
Physical Point("centre") = {1};
Physical Curve("rim") = {1, 2, 3};
Physical Surface("disc") = {1};
Physical Surface("all") = {1};
