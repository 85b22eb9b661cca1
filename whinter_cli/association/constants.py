"""Every constant of the tests that can change a verdict, with its source.

A convention is a choice that the field has made, and a cost limit only bounds the work. Each of
the others is a safeguard, with a study in tests/association/test_safeguards.py that fails without
it. Their values date from trials that included the mice and the human liver cohort of the docs'
calibration, so the docs also give it for genotypes that had no part in them.
"""

#: Convention: the family-wise error rate of the loci, and the one at which tests are counted.
USUAL_ALPHA = 0.05
#: Convention, as in PLINK's clumping and pruning: the r2 from which one SNP tags another, and that
#: from which it is a near copy, whose test is not repeated in full.
TAGGING_R2 = 0.2
NEAR_COPY_R2 = 0.8
#: Convention, as in GCTA-COJO's window: SNPs this near are linked, however soon LD decays.
NEAREST_UNLINKED = 1_000_000

#: Safeguard: a variance counts as larger than the others by what it exceeds one standard error,
#: which costs equal variances under 1% of a z. It counts as smaller only beyond three, since a
#: variance that is small by chance would make a false finding.
LARGER_BY = 1.0
SMALLER_BY = 3.0
#: Safeguard: a confounder joins a term's test if it has this chi-square beside the term, which is
#: a p of 0.008. Admitting all would cost a small study much of its power.
SUPPORTED = 7.0
#: Safeguard: the SNPs on each side of a pair's own that are its confounders.
NEIGHBOURS = 5
#: Safeguard: from this z, what imperfect tags leave of a finding could pass again. Any near SNP
#: whose LD with it is beyond chance, by the chi-square NEAR_CHI2, then tags it.
OVERWHELMING = 15.0
NEAR_CHI2 = 16.0
#: Cost limit: the screen sees a residual cut at so many standard deviations, lest outliers flood
#: it.
CLIPPED = 2.5
#: Safeguard: a pair is tested if its screening z is within this of the z that it needs.
MARGIN = 1.0
#: Safeguard: copies of a genome are merged if they are this share of the samples. Fewer are merged
#: only if their trait values are alike, by so many standard errors.
MANY_COPIES = 0.05
ALIKE = 2.5
#: Safeguard: Benjamini and Hochberg's rule steps up, so selection goes on as if so many more terms
#: had passed, and those that then fall short are dropped.
STEP_UP = 3

#: Safeguard: with fewer SNPs, the PCs and the kinship are the effects of those SNPs themselves, and
#: say nothing of ancestry or family.
FEWEST_MARKERS = 50

#: Convention, as in R/qtl: a locus's support interval ends where the LOD has fallen by this.
LOD_DROP = 1.5
#: Cost limit: the SNPs to each side of a locus that its interval may take in.
INTERVAL_SNPS = 150
#: Convention: a curve shows in the data if its test has this p, as does a finding beside the
#: curve that the noise implies.
CURVE_P = 0.01
#: A curve leaves nothing of a finding whose p beside it is above this.
NOTHING_LEFT_P = 0.05
#: Safeguard: for each 1% that a curve's slope grows, the noise's variance grows 2% if the scale was
#: changed, 1% for counts, and not at all if there is no curve. This is halfway from none to counts.
ALIKE_NOISE = 0.5
#: Safeguard: the noise implies no curve if its trend leaves this share of the samples none at all.
SILENT_SHARE = 0.1
#: Convention: a finding's effect differs among cohorts if Cochran's test has this p.
HETEROGENEITY_P = 0.01
#: Safeguard: over several cohorts, a SNP's pairs count as inflated beyond so many standard errors.
CLEAR_EXCESS = 2.0
#: Convention: hazards are not proportional if their test has this p, after Bonferroni's correction.
PROPORTIONAL_P = 0.01

#: Cost limit: the covariates whose products with a SNP are tried as confounders.
MODIFIERS = 10
#: Cost limit: the loci and the findings that join the null model, which keeps at least so many
#: samples for each locus, and so many residual degrees of freedom.
MOST_LOCI = 100
MOST_FINDINGS = 40
SAMPLES_PER_LOCUS = 20
LEAST_RESIDUAL_DF = 10
#: Cost limit: the search for loci ends after so many rounds in a row with no success.
MOST_FAILURES = 6
#: Cost limit: where solving with V is slow, the variance ratio stands in for it if it differs
#: among random pairs by under this share, which moves a z by half of that.
UNIFORM_RATIO = 0.01
#: Cost limit: where solving with V is slow, relatives who raise a locus's variance by less than
#: this at a heritability of 1 are taken to do so, which spares estimating it. For any others, the
#: estimate need not be closer than ROUGH_H2.
SLIGHT_EXCESS = 0.15
ROUGH_H2 = 0.03
#: Cost limit: in a table of all SNPs, the fewest and the most whose own relatedness is measured,
#: and the samples x SNPs that decide between those.
MEASURED_SNPS = (15, 200)
MEASURED_CELLS = 400_000
#: Cost limit: the best rows of a table get the exact test even if they cannot pass, up to so many
#: rows, and so many samples x rows. In a search, they are the rows that chance would give so many
#: times, and there may be SPARE_ROOM times as many of those.
EXACT_ROWS = 20
EXACT_CELLS = 50_000
SPARE_ROOM = 4
#: Cost limit: in a list with more pairs near the threshold than this, only those that could pass
#: at the usual alpha, or at the one given, get the whole test.
MOST_NEAR_MISSES = 100
#: Cost limit: the best rows of a search without --top that get the scores which `meta` needs.
SHARED_ROWS = 100
#: Cost limit: each SNP of a finding has up to so many of its near copies listed as proxies, from
#: among so many SNPs to each side.
LISTED_PROXIES = 2
PROXY_WINDOW = 100
