"""One engine for every experiment: a grid of problems, labelled methods, and trials on fresh matrices."""
