"""The headings of the command's help."""

GENERAL = ""
OUTPUTS = "further outputs"
MODEL = "the model"
READING = "reading the input"
METHOD = "method"
CONTROL = "control of the filled values"
WHERE = "where to run"
BATCH = "batch jobs"

INTRODUCTIONS = {
    GENERAL: None,
    OUTPUTS: "Variables or layers of OUT where its format has them, and else files beside it.",
    MODEL: None,
    READING: None,
    METHOD: None,
    CONTROL: None,
    WHERE: "A large job starts workers on this machine by itself; a small one starts none.",
    BATCH: "For --cluster. What is not given here comes from Dask's jobqueue.yaml.",
}
"""In the order of the help."""
