"""Results as people see them. Each function takes the content of a result, so a loaded one serves too."""
