"""What a sample of a table's rows shows about its columns. Evidence is in nats: the log of an odds ratio."""
