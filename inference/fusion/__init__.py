"""One belief from several sources, each of which sees a part of the population."""
