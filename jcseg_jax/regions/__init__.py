"""The paper's method: region proposals, a vector for each, and one SVM for each class."""
