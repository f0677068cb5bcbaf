"""The public fronts, which put the layers below together.

`study.Study` checks settings and holds their plan, `runner.run` completes a folder, and `results.Results` opens one.
Code above this layer gets at a study's plan with `study.plan_of`.
"""
