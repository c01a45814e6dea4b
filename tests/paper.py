"""Tables 1 and 2 of Orsi (2021)."""

# All shapes 1; the first two; the first and third; the last two; none.
LOG_LIKELIHOODS = {
    "CNcDir": [262.0291, 262.3874, 262.0826, 262.1861, 262.7820],
    "NcDir": [262.7941, 263.0525, 262.9253, 263.1430, 263.8433],
    "Dirichlet": [239.8289, 240.7546, 243.9976, 240.3968, 255.2603],
    "KummerBeta": [239.8813, 245.2593, 244.5826, 240.4078, 255.3020],
}
P_VALUES = {"CNcDir": [0.6809, 0.6739, 0.4969, 0.5511], "NcDir": [0.5522, 0.4535, 0.3993, 0.4964]}
# (estimates, standard errors) of the chosen models.
ESTIMATES = {
    "CNcDir": {
        "concentration": ([1, 1, 1], [None] * 3),
        "noncentrality": ([42.7802, 48.7569, 44.1538], [8.5087, 9.3385, 8.6944]),
    },
    "NcDir": {
        "concentration": ([1, 1, 1], [None] * 3),
        "noncentrality": ([3.0478, 3.4644, 3.1084], [0.4093, 0.4382, 0.4121]),
    },
    "Dirichlet": {"concentration": ([1.2671, 1.3594, 1.2818], [0.0717, 0.0772, 0.0726])},
    "KummerBeta": {
        "concentration": ([1.2810, 1.3748, 1.2543], [0.0870, 0.0944, 0.1187]),
        "tilt": (0.1884, 0.6519),
    },
}
