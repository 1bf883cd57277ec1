"""A large robot, learned limb by limb."""
