"""Tables: one model of rows and cells under every text format and workbook."""
