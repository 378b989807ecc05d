"""What a feeder file may do. Whatever is not named here is refused."""

from hcopt.opendss.vocabulary import names_in

# Commands that run as they are, and take no values. `translation` has a method for each that takes some.
PLAIN_COMMANDS = names_in(
    """
    calcvoltagebases buildy init makebuslist reprocessbuses setloadandgenkv allocateloads
    """
)
SOLVING_COMMANDS = names_in(
    "_initsnap _solvenocontrol _samplecontrols _docontrolactions _solvedirect _solvepflow",
)
SHOWING_COMMANDS = names_in(
    """
    save show plot dump // help quit ? panel sample about get export fileedit voltages currents powers seqvoltages
    seqcurrents seqpowers losses phaselosses cktlosses formedit totals classes userclasses zsc zsc10 zscrefresh ysc
    puvoltages varvalues varnames interpolate top rotate vdiff summary di_plot comparecases yearlycurves visualize
    closedi _showcontrolqueue addbusmarker uuids nodediff pstcalc variable clearbusmarkers relcalc nodelist
    calcincmatrix calcincmatrix_o refine_buslevels calclaplacian exportoverloads exportvviolations zsc012 allpceatbus
    allpdeatbus totalpowers giscoords comhelp wait
    """
)
TIME_STEP_COMMANDS = names_in("next updatestorage cleanup finishtimestep")
_REBUILDS = "rebuilds the circuit. Run it in OpenDSS, and give hcopt what Save Circuit then writes"
WHY_REFUSED = {
    "doscmd": "starts a program",
    **dict.fromkeys(names_in("alignfile distribute cvrtloadshapes rephase estimate"), "writes files"),
    **dict.fromkeys(names_in("makeposseq reduce reconductor remove obfuscate capacity"), _REBUILDS),
    **dict.fromkeys(names_in("connect disconnect"), "opens a connection to another program"),
    **dict.fromkeys(names_in("newactor clone abort"), "works on several circuits at once"),
}

CIRCUIT_OPTIONS = names_in(
    """
    year tolerance maxiterations miniterations maxcontroliter loadmodel loadmult genmult %growth normvminpu normvmaxpu
    emergvminpu emergvmaxpu voltagebases algorithm allocationfactors cfactors numallociterations cktmodel pricesignal
    basefrequency defaultbasefrequency %normal earthmodel longlinecorrection
    """
)
SNAPSHOT_OPTIONS = names_in("hour sec time frequency controlmode")  # in another mode they belong to that mode's run
ONLY_VALUES = {"loadmodel": "powerflow", "cktmodel": "multiphase"}
IDLE_OPTIONS = names_in(
    """
    stepsize random number circuit editor h %mean %stddev ldcurve genkw genpf capkvar addtype zonelock ueweight
    lossweight ueregs lossregs trapezoidal autobuslist tracecontrol defaultdaily defaultyearly pricecurve terminal
    harmonics bus keeplist reduceoption demandinterval diverbose casename markercode nodewidth log recorder
    overloadreport voltexceptionreport showexport markswitches switchmarkercode daisysize marktransformers
    transmarkercode transmarkersize loadshapeclass querylog markcapacitors markregulators markpvsystems markstorage
    capmarkercode regmarkercode pvmarkercode storemarkercode capmarkersize regmarkersize pvmarkersize storemarkersize
    neglectloady markfuses fusemarkercode fusemarkersize markreclosers reclosermarkercode reclosermarkersize
    registryupdate markrelays relaymarkercode relaymarkersize processtime totaltime steptime sampleenergymeters
    dssvisualizationtool keepload zmag seasonrating seasonsignal linetypes eventlogdefault showreports numcpus numcores
    numactors activeactor cpu actorprogress parallel concatenatereports numanodes
    """
)

PROTECTION_CLASSES = names_in("fuse relay recloser")
METER_CLASSES = names_in("energymeter sensor")  # they matter to AllocateLoads alone
IDLE_CLASSES = names_in("monitor dynamicexp")
UNMODELLED_CLASSES = names_in(
    """
    isource vccs fault gendispatcher storagecontroller upfc upfccontrol espvlcontrol indmach012 gicsource autotrans
    invcontrol expcontrol gicline gictransformer vsconverter
    """
)

LIBRARY_PROPERTIES = names_in("usermodel shaftmodel dynadll")
IDLE_PROPERTIES = names_in("debugtrace memorymapping userdata shaftdata dynadata dynamiceq dynout %idlingkvar")
FILE_PROPERTIES = names_in("csvfile pqcsvfile sngfile dblfile")


def is_idle(kind: str, name: str, value: str) -> bool:
    """Whether a property only traces, saves, or serves a dynamic run."""
    if name == "action":
        is_switching = kind in PROTECTION_CLASSES or kind == "swtcontrol"
        return not is_switching and not (kind == "loadshape" and value.lower().startswith("n"))
    return name in IDLE_PROPERTIES
