"""The works that a methods sentence cites, and what it calls each scheme."""

from __future__ import annotations

import re

REFERENCES = {
    "Bell and McCaffrey 2002": "Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear "
    "regression with multi-stage samples. Survey Methodology 28, 169-181.",
    "Benjamini and Hochberg 1995": "Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate. "
    "Journal of the Royal Statistical Society B 57, 289-300.",
    "Breslow and Clayton 1993": "Breslow, N. E. and Clayton, D. G. (1993). Approximate inference in generalized linear "
    "mixed models. Journal of the American Statistical Association 88, 9-25.",
    "Carpenter et al. 2003": "Carpenter, J. R., Goldstein, H. and Rasbash, J. (2003). A novel bootstrap procedure for "
    "assessing the relationship between class size and achievement. Applied Statistics 52, 431-443.",
    "Chambers and Chandra 2013": "Chambers, R. and Chandra, H. (2013). A random effect block bootstrap for clustered "
    "data. Journal of Computational and Graphical Statistics 22, 452-470.",
    "Davison and Hinkley 1997": "Davison, A. C. and Hinkley, D. V. (1997). Bootstrap Methods and Their Application. "
    "Cambridge University Press.",
    "Efron 1987": "Efron, B. (1987). Better bootstrap confidence intervals. Journal of the American Statistical "
    "Association 82, 171-185.",
    "Field and Welsh 2007": "Field, C. A. and Welsh, A. H. (2007). Bootstrapping clustered data. Journal of the Royal "
    "Statistical Society B 69, 369-390.",
    "Field et al. 2010": "Field, C. A., Pang, Z. and Welsh, A. H. (2010). Bootstrapping robust estimates for clustered "
    "data. Journal of the American Statistical Association 105, 1606-1616.",
    "Harville 1977": "Harville, D. A. (1977). Maximum likelihood approaches to variance component estimation and to "
    "related problems. Journal of the American Statistical Association 72, 320-338.",
    "Holm 1979": "Holm, S. (1979). A simple sequentially rejective multiple test procedure. Scandinavian Journal of "
    "Statistics 6, 65-70.",
    "Hothorn et al. 2008": "Hothorn, T., Bretz, F. and Westfall, P. (2008). Simultaneous inference in general "
    "parametric models. Biometrical Journal 50, 346-363.",
    "Kenward and Roger 1997": "Kenward, M. G. and Roger, J. H. (1997). Small sample inference for fixed effects from "
    "restricted maximum likelihood. Biometrics 53, 983-997.",
    "Modugno and Giannerini 2015": "Modugno, L. and Giannerini, S. (2015). The wild bootstrap for multilevel models. "
    "Communications in Statistics - Theory and Methods 44, 4812-4825.",
    "Molina and Rao 2010": "Molina, I. and Rao, J. N. K. (2010). Small area estimation of poverty indicators. Canadian "
    "Journal of Statistics 38, 369-385.",
    "Rabe-Hesketh and Skrondal 2006": "Rabe-Hesketh, S. and Skrondal, A. (2006). Multilevel modelling of complex "
    "survey data. Journal of the Royal Statistical Society A 169, 805-827.",
    "Rao and Wu 1988": "Rao, J. N. K. and Wu, C. F. J. (1988). Resampling inference with complex survey data. Journal "
    "of the American Statistical Association 83, 231-241.",
    "Ren et al. 2010": "Ren, S., Lai, H., Tong, W., Aminzadeh, M., Hou, X. and Lai, S. (2010). Nonparametric "
    "bootstrapping for hierarchical data. Journal of Applied Statistics 37, 1487-1498.",
    "Satterthwaite 1946": "Satterthwaite, F. E. (1946). An approximate distribution of estimates of variance "
    "components. Biometrics Bulletin 2, 110-114.",
    "Tho et al. 2025": "Tho, Z. Y., Chambers, R. and Welsh, A. H. (2025). Adjusted random effect block bootstraps for "
    "highly unbalanced clustered data. arXiv:2510.07770.",
    "Westfall and Young 1993": "Westfall, P. H. and Young, S. S. (1993). Resampling-Based Multiple Testing. Wiley.",
}

# By the pattern of a scheme's name.
_SCHEMES = {
    r"preb\d": ("the proportional random effect block bootstrap {}", "Tho et al. 2025"),
    r"mreb\d": ("the modified random effect block bootstrap {}", "Tho et al. 2025"),
    r"reb(nc)?\d(_adj)?": ("the random effect block bootstrap {}", "Chambers and Chandra 2013"),
    "parametric": ("the parametric bootstrap", "Davison and Hinkley 1997"),
    "cgr": ("the bootstrap of reflated effects and residuals", "Carpenter et al. 2003"),
    "cgr_wild": ("the bootstrap of reflated effects with wild residuals", "Carpenter et al. 2003"),
    r"wild(\(.*\))?": ("the wild bootstrap {}", "Modugno and Giannerini 2015"),
    "cluster": ("the bootstrap of whole clusters", "Field and Welsh 2007"),
    "generalized_cluster": ("the generalised cluster bootstrap", "Field et al. 2010"),
    r"within|two_stage|cases\(.*\)": ("the case bootstrap {}", "Ren et al. 2010"),
    "rao_wu": ("the rescaled bootstrap of sampling units", "Rao and Wu 1988"),
    "replicate_weights": ("the survey's replicate weights", None),
}


def scheme_in_words(name: str) -> tuple[str, str | None]:
    """With the work to cite, if there is one."""
    for pattern, (words, source) in _SCHEMES.items():
        if re.fullmatch(pattern, name):
            return words.format(repr(name)).removesuffix(" 'wild'"), source
    return f"the bootstrap scheme {name!r}", None


def cited_in(text: str) -> list[str]:
    return [reference for citation, reference in REFERENCES.items() if citation in text]
