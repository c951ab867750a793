function mpc = village
% Six buses behind one substation, with no generators or ratings yet.
mpc.version = '2';
mpc.baseMVA = 10;
% bus type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
  1 3 0    0    0 0 1 1 0 12.5 1 1.05 0.95;
  2 1 0.8  0.3  0 0 1 1 0 12.5 1 1.05 0.95;
  3 1 0.6  0.2  0 0 1 1 0 12.5 1 1.05 0.95;
  4 1 0.5  0.15 0 0 1 1 0 12.5 1 1.05 0.95;
  5 1 0.2  0.2  0 0 1 1 0 12.5 1 1.05 0.95;
  6 1 0.25 0.1  0 0 1 1 0 12.5 1 1.05 0.95;
];
% bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
  1 0 0 5 -5 1.02 10 1 10 0;
];
% from to r x b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
  1 2 0.016 0.032 0 0 0 0 0 0 1 -360 360;
  2 3 0.032 0.032 0 0 0 0 0 0 1 -360 360;
  2 4 0.048 0.032 0 0 0 0 0 0 1 -360 360;
  4 5 0.064 0.048 0 0 0 0 0 0 1 -360 360;
  5 6 0.032 0.016 0 0 0 0 0 0 1 -360 360;
];
% model startup shutdown n c1 c0
mpc.gencost = [
  2 0 0 2 50 0;
];
