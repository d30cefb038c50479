"""The colours of the figures and the page. Most are Okabe and Ito's, for colour-blind readers."""

INK, WALL, FLOOR, OTHERS = "#1c2530", "#66717d", "#f7f8fa", "#c5ccd3"
ESTIMATE, FORECAST, READING, GATE, CROWDED = "#0072B2", "#009E73", "#D55E00", "#E69F00", "#b3261e"
BLIND, VIEW, INFERRED = "#dde1e6", "#56B4E9", "#a8437f"
OPTIONS = ("#0072B2", "#E69F00", "#CC79A7", "#56B4E9", "#009E73", "#6b4c9a")

# The single colours above, as the page's style and script know them.
BY_NAME = {name.lower(): it for name, it in vars().items() if name.isupper() and it is not OPTIONS}
