"""The five stages (prepare, train, infer, tune and evaluate), and the pipelines that order them."""
