"""Planning again and again over a receding horizon."""
