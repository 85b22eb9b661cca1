# Runs on the simulated example. Paths are relative to the folder where snakemake is run.
bed: [example_data/chr22]        # one prefix, or one for each chromosome
heldout: [example_data/heldout]  # [] skips predict
pheno: example_data/tox.tsv
covar: null
traits: [trait, status]
regions: [genome]                # genome, chromosomes, or both: [genome, 21, 22]
epistasis: true                  # false skips the search of all pairs
out: results
threads: 2

preprocess_options: ""
fit_options: --max-terms 100
epistasis_options: ""
predict_options: ""              # --pheno FILE also logs the accuracy
