"""The machine is compiled and run here: in slices of time, in lanes, on threads and on devices."""
