"""Small-area estimation: each area's indicator, predicted from a fit and a population, with its bootstrap error.

An *area* is a unit of the model's one grouping factor. A *domain* is what the table has a row for: an area, or a
region of several. In the order to read them:

    indicators     what is asked of a domain's units
    population     the areas, and their units as cells
    fits           what the estimates need of the fit and of each refit
    estimators     the contract of the two ways to estimate
    unit_laws      the mean and variance of one unit's part in a sum
    sums           the estimate and the truth of an indicator that is a sum over the units
    simulation     the same for any other indicator
    analytic       the mean squared errors that have a formula
    intervals      what follows from the bootstrap's errors
    errors         that bootstrap
    table          all of those, put together
"""
