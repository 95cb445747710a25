"""The EM core: M-steps, the partial E-step, and the schedules that alternate them."""
