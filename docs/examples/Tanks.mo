// Two tanks in a row. To export it with OpenModelica: omc Tanks.mos
model Tanks
  parameter Real leak = 0.3;
  parameter Real passage = 0.5;
  input Real inflow(start = 0);
  Real upper(start = 2, fixed = true);
  Real lower(start = 1, fixed = true);
  output Real outflow;
equation
  der(upper) = inflow - passage * upper;
  der(lower) = passage * upper - outflow;
  outflow = leak * lower;
  annotation(experiment(StopTime = 10, Interval = 0.01, Tolerance = 1e-6));
end Tanks;
