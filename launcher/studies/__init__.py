"""The paper's experiments, each as a plot and a CSV file."""
