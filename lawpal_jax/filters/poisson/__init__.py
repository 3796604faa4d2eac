"""The filters that carry only means: PAL, LawPAL and the multinomial filter.

Read ``pal.py`` first, for the step that they share, and then ``update.py``, for the update by one
count. ``lawpal.py`` and ``multinomial.py`` each vary that update. ``smoother.py`` has the backward
pass.
"""
