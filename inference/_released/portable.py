from inference.engines.portable.engine import PortableEngine
