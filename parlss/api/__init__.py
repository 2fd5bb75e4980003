"""One public function in each module."""
