<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription
  fmiVersion="2.0"
  modelName="{{ p }}"
  guid="afdr-{{ export_id }}"
  description="{{ "An adaptive controller behind a safety filter" if learner else "A safety filter" }}.{{ "" if design.is_certified else " THIS DESIGN IS NOT CERTIFIED." }} Step it every {{ design.estimator.dt }} s. The command is that of the step that was just taken, so an importer that reads it before stepping adds a sample of delay, which the study must have. sources/{{ p }}.h says what is proved."
  generationTool="afdr {{ version }}"
  variableNamingConvention="flat">
  <CoSimulation modelIdentifier="{{ p }}" canNotUseMemoryManagementFunctions="true">
    <SourceFiles>
      <File name="{{ p }}.c"/>
      <File name="{{ p }}_fmu.c"/>
    </SourceFiles>
  </CoSimulation>
  <LogCategories>
    <Category name="logStatusError"/>
  </LogCategories>
  <DefaultExperiment startTime="0" stopTime="{{ 1000 * design.estimator.dt }}" stepSize="{{ design.estimator.dt }}"/>
  <ModelVariables>
{% set seen = namespace(reals=0, outputs=[]) %}
{% for signal in signals %}
{% for k in range(signal.size) %}
    <ScalarVariable name="{{ signal.name }}{{ k + 1 }}" valueReference="{{ seen.reals }}" causality="{{ signal.causality }}"{{ ' initial="exact"' if signal.causality != "input" }} description="{{ signal.meaning }}">
      <Real start="0"/>
    </ScalarVariable>
{% set seen.reals = seen.reals + 1 %}
{% set seen.outputs = seen.outputs + [seen.reals] * (signal.causality == "output") %}
{% endfor %}
{% endfor %}
    <ScalarVariable name="active" valueReference="0" causality="input" variability="discrete" description="Whether adaptation is switched on">
      <Boolean start="false"/>
    </ScalarVariable>
    <ScalarVariable name="status" valueReference="0" causality="local" variability="discrete" initial="exact" description="What the step function returned">
      <Integer start="0"/>
    </ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs>
{% for index in seen.outputs %}
      <Unknown index="{{ index }}" dependencies=""/>
{% endfor %}
    </Outputs>
  </ModelStructure>
</fmiModelDescription>
