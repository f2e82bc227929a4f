from inference.models.sources.locate import DEMO_DRAFT, LOOKUP, locate
