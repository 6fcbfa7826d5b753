"""Types and checks of the arguments that several entry points share."""
