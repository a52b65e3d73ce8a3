function mpc = coast
% A made-up grid of four stations, for docs/guide.md.
mpc.version = '2';
mpc.baseMVA = 100;

% bus, type, MW, Mvar, Gs, Bs, area, voltage, angle, kV
mpc.bus = [
  1 3   0 0 0 0 1 1 0 110;
  2 2  40 0 0 0 1 1 0 110;
  3 1  70 0 0 0 1 1 0 110;
  4 1  10 0 0 0 1 1 0 110;
];

% bus, MW, Mvar, most and least Mvar, voltage, MVA, in service, most MW
mpc.gen = [
  1  80 0 0 0 1 100 1 200;
  2  40 0 0 0 1 100 1 100;
];

% from, to, r, x, b, three ratings in MVA, tap, shift, in service
mpc.branch = [
  1 2 0 0.10 0 150 0 0 0 0 1;
  1 3 0 0.10 0 150 0 0 0 0 1;
  2 3 0 0.15 0 115 0 0 0 0 1;
  3 4 0 0.05 0  30 0 0 0 0 1;
];
