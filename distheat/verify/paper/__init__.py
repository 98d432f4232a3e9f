"""The paper's questions: choosing p, the exponential law, the gains, and the four claims."""
