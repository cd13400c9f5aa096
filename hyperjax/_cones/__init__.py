"""What a user names: one file for each cone, and their calculus."""
