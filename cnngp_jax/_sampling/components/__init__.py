"""Parts of a model beyond the trend and the processes, each with its prior and its moves."""
