"""The starter: the model file and config that ``lawpal init`` writes for a file of counts.

Read ``init`` in ``../starting.py`` first. It uses these modules in turn:

    reading.py          reads the file, and refuses a layout that is ambiguous
    answers.py          decides what was counted, the pathogen, and outbreak or seasonal
    presets.py          has the generation time, delays and severity of each pathogen
    waits.py            turns the generation time and the delays into stages of whole days
    template_fields.py  chooses the priors, and gives the text that fills ``templates/``
    overview.py         describes and plots what was read

A signal is one column of the file, such as cases or admissions. Each becomes a stream of the model.
docs/starters.md describes the starters for users.
"""
