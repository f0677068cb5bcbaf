{% set names = signals | map(attribute="name") | list %}
/* {{ mark }}. It gives {{ p }}.c the interface of FMI 2 for co-simulation.
 *
 * Each fmi2DoStep is one sample: it reads the inputs, and leaves that same sample's command in the outputs. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "{{ p }}.h"

#ifndef WITHOUT_FMI_HEADERS /* a tool that compiles an FMU's sources brings them */
#include "fmi2Functions.h"
#else
typedef void *fmi2Component, *fmi2FMUstate;
typedef unsigned int fmi2ValueReference;
typedef double fmi2Real;
typedef int fmi2Integer, fmi2Boolean, fmi2StatusKind;
typedef char fmi2Byte;
typedef const char *fmi2String;
typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error } fmi2Status;
typedef enum { fmi2ModelExchange, fmi2CoSimulation } fmi2Type;
typedef struct {
    void (*logger)(void *, fmi2String, fmi2Status, fmi2String, fmi2String, ...);
    void (*unused[3])(void);
    void *componentEnvironment;
} fmi2CallbackFunctions;
#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif
#endif
#ifndef EXPORTED
#define EXPORTED
#endif

/* The value reference of the first entry of each signal. The inputs come first. */
enum {
{% for signal in signals %}
    AT_{{ signal.name | upper }} = {{ signals[:loop.index0] | sum(attribute="size") }},
{% endfor %}
    N_INPUTS = AT_R,
    N_REALS = {{ signals | sum(attribute="size") }}
};

static const double SAMPLE_TIME = {{ design.estimator.dt }};

typedef struct {
    {{ p }}_state state;
    fmi2Real reals[N_REALS];
    fmi2Boolean active;
    fmi2Integer status;
    const fmi2CallbackFunctions *callbacks;
    char name[64];
} instance;

static void take_a_sample(instance *self)
{
    {{ p }}_real x[N_REALS];

    for (int i = 0; i < N_REALS; i++) x[i] = ({{ p }}_real)self->reals[i];
{% if "excess" in names %}
    {{ p }}_applied(&self->state, &x[AT_EXCESS]); /* it is the last sample's, so it goes first */
{% endif %}
{% if learner %}
    self->status = {{ p }}_step(&self->state, &x[AT_Y], self->active, &x[AT_R]);
{% else %}
    {{ p }}_estimate(&self->state, &x[AT_Y], &x[AT_W]);
    self->status = {{ p }}_limit(&self->state, &x[AT_Y], &x[AT_WANTED], self->active, &x[AT_R]);
{% endif %}
    {{ p }}_predicted_y(&self->state, &x[AT_PREDICTED_Y]);
    for (int i = N_INPUTS; i < N_REALS; i++) self->reals[i] = (fmi2Real)x[i];
}

static fmi2Status refuse(fmi2Component c, const char *why)
{
    const instance *self = (const instance *)c;
    if (self->callbacks && self->callbacks->logger)
        self->callbacks->logger(self->callbacks->componentEnvironment, self->name, fmi2Error, "logStatusError", why);
    return fmi2Error;
}

/* ---- The life of an instance ---- */

EXPORTED const char *fmi2GetTypesPlatform(void) { return "default"; }
EXPORTED const char *fmi2GetVersion(void) { return "2.0"; }

EXPORTED fmi2Status fmi2Reset(fmi2Component c)
{
    instance *self = (instance *)c;
    {{ p }}_init(&self->state);
    memset(self->reals, 0, sizeof self->reals);
    self->active = self->status = 0;
    return fmi2OK;
}

EXPORTED fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                                       const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean logs)
{
    instance *self = (instance *)calloc(1, sizeof(instance));
    (void)resources, (void)visible, (void)logs;
    if (!self) return NULL;
    self->callbacks = callbacks;
    strncat(self->name, name ? name : "", sizeof self->name - 1);
    if (type != fmi2CoSimulation || !guid || strcmp(guid, "afdr-{{ export_id }}") != 0) {
        refuse(self, "This binary is for co-simulation, with the modelDescription.xml of its own export.");
        free(self);
        return NULL;
    }
    fmi2Reset(self);
    return self;
}

EXPORTED void fmi2FreeInstance(fmi2Component c) { free(c); }

EXPORTED fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean is_final)
{
    (void)is_final;
    /* A tool may give the step as a difference of two times, which are rounded. */
    if (!(fabs(step - SAMPLE_TIME) <= 1e-6 * SAMPLE_TIME + 1e-14 * fabs(time)))
        return refuse(c, "The design holds only at its sample time. Set the communication step size to {{ design.estimator.dt }} s.");
    take_a_sample((instance *)c);
    return fmi2OK;
}

/* ---- Variables ---- */

{% for verb, type, place, count in [
    ("Get", "Real", "reals[references[i]]", "N_REALS"), ("Set", "Real", "reals[references[i]]", "N_REALS"),
    ("Get", "Boolean", "active", 1), ("Set", "Boolean", "active", 1), ("Get", "Integer", "status", 1)] %}
EXPORTED fmi2Status fmi2{{ verb }}{{ type }}(fmi2Component c, const fmi2ValueReference references[], size_t n, {{ "const " if verb == "Set" }}fmi2{{ type }} values[])
{
    for (size_t i = 0; i < n; i++) {
        if (references[i] >= {{ count }}) return refuse(c, "There is no such variable.");
{% if verb == "Get" %}
        values[i] = ((instance *)c)->{{ place }};
{% else %}
        ((instance *)c)->{{ place }} = values[i];
{% endif %}
    }
    return fmi2OK;
}

{% endfor %}
/* ---- What the standard asks for, and this model has no use for ---- */

{% set listed = "const fmi2ValueReference references[], size_t n" %}
{% set unsupported = 'refuse(c, "This FMU does not offer that function.")' %}
{% set no_such = 'n ? refuse(c, "There is no such variable.") : fmi2OK' %}
{% for name, parameters, result in [
    ("SetDebugLogging", "fmi2Boolean logs, size_t n, const fmi2String categories[]", "fmi2OK"),
    ("SetupExperiment", "fmi2Boolean has_tolerance, fmi2Real tolerance, fmi2Real start, fmi2Boolean has_stop, fmi2Real stop", "fmi2OK"),
    ("EnterInitializationMode", "", "fmi2OK"),
    ("ExitInitializationMode", "", "fmi2OK"),
    ("Terminate", "", "fmi2OK"),
    ("SetInteger", listed ~ ", const fmi2Integer values[]", "fmi2OK"),
    ("GetString", listed ~ ", fmi2String values[]", no_such),
    ("SetString", listed ~ ", const fmi2String values[]", no_such),
    ("GetFMUstate", "fmi2FMUstate *state", unsupported),
    ("SetFMUstate", "fmi2FMUstate state", unsupported),
    ("FreeFMUstate", "fmi2FMUstate *state", unsupported),
    ("SerializedFMUstateSize", "fmi2FMUstate state, size_t *size", unsupported),
    ("SerializeFMUstate", "fmi2FMUstate state, fmi2Byte bytes[], size_t size", unsupported),
    ("DeSerializeFMUstate", "const fmi2Byte bytes[], size_t size, fmi2FMUstate *state", unsupported),
    ("GetDirectionalDerivative", listed ~ ", const fmi2ValueReference known[], size_t m, const fmi2Real seed[], fmi2Real values[]", unsupported),
    ("SetRealInputDerivatives", listed ~ ", const fmi2Integer orders[], const fmi2Real values[]", unsupported),
    ("GetRealOutputDerivatives", listed ~ ", const fmi2Integer orders[], fmi2Real values[]", unsupported),
    ("CancelStep", "", unsupported),
    ("GetStatus", "const fmi2StatusKind kind, fmi2Status *value", "fmi2Discard"),
    ("GetRealStatus", "const fmi2StatusKind kind, fmi2Real *value", "fmi2Discard"),
    ("GetIntegerStatus", "const fmi2StatusKind kind, fmi2Integer *value", "fmi2Discard"),
    ("GetBooleanStatus", "const fmi2StatusKind kind, fmi2Boolean *value", "fmi2Discard"),
    ("GetStringStatus", "const fmi2StatusKind kind, fmi2String *value", "fmi2Discard")] %}
EXPORTED fmi2Status fmi2{{ name }}(fmi2Component c{{ ", " ~ parameters if parameters }})
{
    (void)c{% for each in parameters.split(", ") if each %}, (void){{ each.split()[-1].strip("*[]") }}{% endfor %};
    return {{ result }};
}
{{ "\n" if not loop.last }}
{%- endfor %}
