"""What a control, an integrator and a stepper must do, what each may declare, and how they join."""
