"""Backward induction and error control, for trees and meshes alike. It knows no contract."""
