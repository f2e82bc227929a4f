from deployments.api.answer.formats import ChatFormat, Json, TextFormat, usage
