"""The puts of the four tables in Pagès and Sagna, *Recursive marginal quantization of the Euler
scheme of a diffusion process*: S 100, r 0.15, T 1, 120 steps, delta 0.5.

The values are the algorithm solved to convergence in dense NumPy. The printed tables agree to
1.1 units of their last digit, except for a misprint at sigma 0.05 (0.00178 and 0.00176).
"""

# model, theta or sigma, strike, the price at size 300, the price at size 400
PUTS = [
    ("pseudo_cev", 0.5, 100, 0.00160661, 0.00167938),
    ("pseudo_cev", 0.6, 100, 0.01081379, 0.01096361),
    ("pseudo_cev", 0.7, 100, 0.03671218, 0.03697448),
    ("pseudo_cev", 0.8, 100, 0.08668468, 0.08706394),
    ("pseudo_cev", 0.9, 100, 0.16440541, 0.16488958),
    ("pseudo_cev", 1, 100, 0.27041323, 0.27102246),
    ("pseudo_cev", 2, 100, 2.42446210, 2.42634690),
    ("pseudo_cev", 3, 100, 5.47492961, 5.47793777),
    ("pseudo_cev", 4, 100, 8.80431652, 8.80797574),
    ("pseudo_cev", 4, 100, 8.80431652, 8.80797574),
    ("pseudo_cev", 4, 105, 10.58819368, 10.59205924),
    ("pseudo_cev", 4, 110, 12.56914109, 12.57310769),
    ("pseudo_cev", 4, 115, 14.74500074, 14.74884519),
    ("pseudo_cev", 4, 120, 17.11132721, 17.11521204),
    ("pseudo_cev", 4, 125, 19.66162564, 19.66528522),
    ("pseudo_cev", 4, 130, 22.38761376, 22.39144015),
    ("black_scholes", 0.05, 100, 0.00160429, 0.00167608),
    ("black_scholes", 0.06, 100, 0.01078069, 0.01093888),
    ("black_scholes", 0.07, 100, 0.03663407, 0.03690518),
    ("black_scholes", 0.08, 100, 0.08652003, 0.08692424),
    ("black_scholes", 0.09, 100, 0.16416152, 0.16467182),
    ("black_scholes", 0.1, 100, 0.27000412, 0.27066888),
    ("black_scholes", 0.2, 100, 2.42169301, 2.42357794),
    ("black_scholes", 0.3, 100, 5.46643944, 5.46949120),
    ("black_scholes", 0.4, 100, 8.78522058, 8.78951966),
    ("black_scholes", 0.4, 100, 8.78522058, 8.78951966),
    ("black_scholes", 0.4, 105, 10.74015500, 10.74444368),
    ("black_scholes", 0.4, 110, 12.89866335, 12.90331849),
    ("black_scholes", 0.4, 115, 15.25228012, 15.25666872),
    ("black_scholes", 0.4, 120, 17.78952293, 17.79375209),
    ("black_scholes", 0.4, 125, 20.49878992, 20.50281218),
    ("black_scholes", 0.4, 130, 23.36767892, 23.37184269),
]
