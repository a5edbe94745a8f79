"""How each kind of model is made from a trait. Each is a `Task`."""
