"""What the online loop is made of: its population, intake, recorder, forecasts and audits."""
