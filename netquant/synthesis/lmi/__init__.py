"""The homogeneous law's gains, from linear matrix inequalities."""
