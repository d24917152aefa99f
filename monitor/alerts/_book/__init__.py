"""The compiled part of the case book: it decides where each alert goes, and which rings a case keeps."""
