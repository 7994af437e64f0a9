"""The public interface: listed, recorded and documented."""
