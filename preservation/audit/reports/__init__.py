"""The validation report: a judgement with all that it rests on, for someone who was not there."""
