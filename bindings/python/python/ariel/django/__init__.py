"""Django's backend for ``ENGINE = "ariel.django"``."""
