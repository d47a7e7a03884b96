// A made-up site, in UTM metres. To mesh it again: gmsh -2 site.geo
E = 512000;
N = 5403000;
size = 30;

// The outline, anticlockwise from the south-west. The river enters at 7 and leaves at 2.
Point(1) = {E, N + 250, 0, size};
Point(2) = {E + 550, N, 0, size};
Point(3) = {E + 1350, N + 80, 0, size};
Point(4) = {E + 2000, N + 350, 0, size};
Point(5) = {E + 2150, N + 1000, 0, size};
Point(6) = {E + 1600, N + 1500, 0, size};
Point(7) = {E + 750, N + 1420, 0, size};
Point(8) = {E + 120, N + 1050, 0, size};
For k In {1:7}
  Line(k) = {k, k + 1};
EndFor
Line(8) = {8, 1};

// The river, and the edge of the gravel terrace.
Point(9) = {E + 560, N + 1050, 0, size};
Point(10) = {E + 720, N + 700, 0, size};
Point(11) = {E + 520, N + 330, 0, size};
Spline(9) = {7, 9, 10, 11, 2};
Point(12) = {E + 1250, N + 600, 0, size};
Point(13) = {E + 1480, N + 1050, 0, size};
Spline(10) = {3, 12, 13, 6};

Curve Loop(1) = {1, -9, 7, 8};
Curve Loop(2) = {2, 10, 6, 9};
Curve Loop(3) = {3, 4, 5, -10};
For k In {1:3}
  Plane Surface(k) = {k};
EndFor

Physical Curve("river") = {9};
Physical Curve("divide") = {1:8};
Physical Surface("gravel") = {1, 2};
Physical Surface("sand") = {3};
