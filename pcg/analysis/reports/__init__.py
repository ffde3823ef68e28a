"""What the analysis found, as plots, pages and sentences."""
