"""The Nitsche projection, which offers `NitscheProjector`.

A Function on another mesh reaches it by one of two routes: `nested` or `sampling`.
"""

from .projector import NitscheProjector

__all__ = ["NitscheProjector"]
