"""OpenDSS's words, in its own order, which decides what an abbreviation or a position means.

Only what is named here reaches OpenDSS, and always spelled in full. A test compares these lists
with the installed engine's.
"""

_words = str.split

COMMANDS = _words(
    "new edit more m ~ select save show solve enable disable plot reset compile set dump open "
    "close // redirect help quit ? next panel sample clear about calcvoltagebases setkvbase buildy "
    "get init export fileedit voltages currents powers seqvoltages seqcurrents seqpowers losses "
    "phaselosses cktlosses allocateloads formedit totals capacity classes userclasses zsc zsc10 "
    "zscrefresh ysc puvoltages varvalues varnames buscoords makebuslist makeposseq reduce "
    "interpolate alignfile top rotate vdiff summary distribute di_plot comparecases yearlycurves "
    "cd visualize closedi doscmd estimate reconductor _initsnap _solvenocontrol _samplecontrols "
    "_docontrolactions _showcontrolqueue _solvedirect _solvepflow addbusmarker uuids "
    "setloadandgenkv cvrtloadshapes nodediff rephase setbusxy updatestorage obfuscate "
    "latlongcoords batchedit pstcalc variable reprocessbuses clearbusmarkers relcalc var cleanup "
    "finishtimestep nodelist connect disconnect remove calcincmatrix calcincmatrix_o "
    "refine_buslevels calclaplacian exportoverloads exportvviolations zsc012 allpceatbus "
    "allpdeatbus totalpowers giscoords clearall comhelp newactor wait solveall abort clone"
)
OPTIONS = _words(
    "type element hour sec year frequency stepsize mode random number time class object circuit "
    "editor tolerance maxiterations h loadmodel loadmult normvminpu normvmaxpu emergvminpu "
    "emergvmaxpu %mean %stddev ldcurve %growth genkw genpf capkvar addtype allowduplicates "
    "zonelock ueweight lossweight ueregs lossregs voltagebases algorithm trapezoidal autobuslist "
    "controlmode tracecontrol genmult defaultdaily defaultyearly allocationfactors cktmodel "
    "pricesignal pricecurve terminal basefrequency harmonics maxcontroliter bus datapath keeplist "
    "reduceoption demandinterval %normal diverbose casename markercode nodewidth log recorder "
    "overloadreport voltexceptionreport cfactors showexport numallociterations "
    "defaultbasefrequency markswitches switchmarkercode daisysize marktransformers transmarkercode "
    "transmarkersize loadshapeclass earthmodel querylog markcapacitors markregulators "
    "markpvsystems markstorage capmarkercode regmarkercode pvmarkercode storemarkercode "
    "capmarkersize regmarkersize pvmarkersize storemarkersize neglectloady markfuses "
    "fusemarkercode fusemarkersize markreclosers reclosermarkercode reclosermarkersize "
    "registryupdate markrelays relaymarkercode relaymarkersize processtime totaltime steptime "
    "sampleenergymeters miniterations dssvisualizationtool keepload zmag seasonrating seasonsignal "
    "linetypes eventlogdefault longlinecorrection showreports numcpus numcores numactors "
    "activeactor cpu actorprogress parallel concatenatereports numanodes"
)
_PROPERTIES = {
    "vsource": (
        "bus1 basekv pu angle frequency phases mvasc3 mvasc1 x1r1 x0r0 isc3 isc1 r1 x1 r0 x0 "
        "scantype sequence bus2 z1 z0 z2 puz1 puz0 puz2 basemva yearly daily duty model puzideal "
        "spectrum basefreq enabled like"
    ),
    "linecode": (
        "nphases r1 x1 r0 x0 c1 c0 units rmatrix xmatrix cmatrix basefreq normamps emergamps "
        "faultrate pctperm repair kron rg xg rho neutral b1 b0 seasons ratings linetype like"
    ),
    "loadshape": (
        "npts interval mult hour mean stddev csvfile sngfile dblfile action qmult useactual pmax "
        "qmax sinterval minterval pbase qbase pmult pqcsvfile memorymapping interpolation like"
    ),
    "tshape": (
        "npts interval temp hour mean stddev csvfile sngfile dblfile sinterval minterval action "
        "like"
    ),
    "xycurve": (
        "npts points yarray xarray csvfile sngfile dblfile x y xshift yshift xscale yscale like"
    ),
    "growthshape": ("npts year mult csvfile sngfile dblfile like"),
    "tcc_curve": ("npts c_array t_array like"),
    "wiredata": (
        "rdc rac runits gmrac gmrunits radius radunits normamps emergamps diam seasons ratings "
        "capradius like"
    ),
    "cndata": (
        "k diastrand gmrstrand rstrand epsr inslayer diains diacable rdc rac runits gmrac gmrunits "
        "radius radunits normamps emergamps diam seasons ratings capradius like"
    ),
    "tsdata": (
        "diashield tapelayer tapelap epsr inslayer diains diacable rdc rac runits gmrac gmrunits "
        "radius radunits normamps emergamps diam seasons ratings capradius like"
    ),
    "linespacing": ("nconds nphases x h units like"),
    "linegeometry": (
        "nconds nphases cond wire x h units normamps emergamps reduce spacing wires cncable "
        "tscable cncables tscables seasons ratings linetype like"
    ),
    "xfmrcode": (
        "phases windings wdg conn kv kva tap %r rneut xneut conns kvs kvas taps xhl xht xlt "
        "xscarray thermal n m flrise hsrise %loadloss %noloadloss normhkva emerghkva maxtap mintap "
        "numtaps %imag ppm_antifloat %rs x12 x13 x23 rdcohms seasons ratings like"
    ),
    "line": (
        "bus1 bus2 linecode length phases r1 x1 r0 x0 c1 c0 rmatrix xmatrix cmatrix switch rg xg "
        "rho geometry units spacing wires earthmodel cncables tscables b1 b0 seasons ratings "
        "linetype normamps emergamps faultrate pctperm repair basefreq enabled like"
    ),
    "load": (
        "phases bus1 kv kw pf model yearly daily duty growth conn kvar rneut xneut status class "
        "vminpu vmaxpu vminnorm vminemerg xfkva allocationfactor kva %mean %stddev cvrwatts "
        "cvrvars kwh kwhdays cfactor cvrcurve numcust zipv %seriesrl relweight vlowpu puxharm "
        "xrharm spectrum basefreq enabled like"
    ),
    "transformer": (
        "phases windings wdg bus conn kv kva tap %r rneut xneut buses conns kvs kvas taps xhl xht "
        "xlt xscarray thermal n m flrise hsrise %loadloss %noloadloss normhkva emerghkva sub "
        "maxtap mintap numtaps subname %imag ppm_antifloat %rs bank xfmrcode xrconst x12 x13 x23 "
        "leadlag wdgcurrents core rdcohms seasons ratings normamps emergamps faultrate pctperm "
        "repair basefreq enabled like"
    ),
    "autotrans": (
        "phases windings wdg bus conn kv kva tap %r rdcohms core buses conns kvs kvas taps xhx xht "
        "xxt xscarray thermal n m flrise hsrise %loadloss %noloadloss normhkva emerghkva sub "
        "maxtap mintap numtaps subname %imag ppm_antifloat %rs bank xrconst leadlag wdgcurrents "
        "normamps emergamps faultrate pctperm repair basefreq enabled like"
    ),
    "regcontrol": (
        "transformer winding vreg band ptratio ctprim r x bus delay reversible revvreg revband "
        "revr revx tapdelay debugtrace maxtapchange inversetime tapwinding vlimit ptphase "
        "revthreshold revdelay revneutral eventlog remoteptratio tapnum reset ldc_z rev_z cogen "
        "basefreq enabled like"
    ),
    "capacitor": (
        "bus1 bus2 phases kvar kv conn cmatrix cuf r xl harm numsteps states normamps emergamps "
        "faultrate pctperm repair basefreq enabled like"
    ),
    "reactor": (
        "bus1 bus2 phases kvar kv conn rmatrix xmatrix parallel r x rp z1 z2 z0 z rcurve lcurve "
        "lmh normamps emergamps faultrate pctperm repair basefreq enabled like"
    ),
    "capcontrol": (
        "element terminal capacitor type ptratio ctratio onsetting offsetting delay voltoverride "
        "vmax vmin delayoff deadtime ctphase ptphase vbus eventlog usermodel userdata pctminkvar "
        "reset controlsignal basefreq enabled like"
    ),
    "fault": (
        "bus1 bus2 phases r %stddev gmatrix ontime temporary minamps normamps emergamps faultrate "
        "pctperm repair basefreq enabled like"
    ),
    "generator": (
        "phases bus1 kv kw pf kvar model vminpu vmaxpu yearly daily duty dispmode dispvalue conn "
        "status class vpu maxkvar minkvar pvfactor forceon kva mva xd xdp xdpp h d usermodel "
        "userdata shaftmodel shaftdata dutystart debugtrace balanced xrdp usefuel fuelkwh %fuel "
        "%reserve refuel dynamiceq dynout spectrum basefreq enabled like"
    ),
    "pvsystem": (
        "phases bus1 kv irradiance pmpp %pmpp temperature pf conn kvar kva %cutin %cutout effcurve "
        "p-tcurve %r %x model vminpu vmaxpu balanced limitcurrent yearly daily duty tyearly tdaily "
        "tduty class usermodel userdata debugtrace varfollowinverter dutystart wattpriority "
        "pfpriority %pminnovars %pminkvarmax kvarmax kvarmaxabs kvdc kp pitol safevoltage safemode "
        "dynamiceq dynout controlmode amplimit amplimitgain spectrum basefreq enabled like"
    ),
    "relay": (
        "monitoredobj monitoredterm switchedobj switchedterm type phasecurve groundcurve phasetrip "
        "groundtrip tdphase tdground phaseinst groundinst reset shots recloseintervals delay "
        "overvoltcurve undervoltcurve kvbase 47%pickup 46baseamps 46%pickup 46isqt variable "
        "overtrip undertrip breakertime action z1mag z1ang z0mag z0ang mphase mground eventlog "
        "debugtrace distreverse normal state doc_tiltanglelow doc_tiltanglehigh doc_tripsettinglow "
        "doc_tripsettinghigh doc_tripsettingmag doc_delayinner doc_phasecurveinner "
        "doc_phasetripinner doc_tdphaseinner doc_p1blocking basefreq enabled like"
    ),
    "recloser": (
        "monitoredobj monitoredterm switchedobj switchedterm numfast phasefast phasedelayed "
        "groundfast grounddelayed phasetrip groundtrip phaseinst groundinst reset shots "
        "recloseintervals delay action tdphfast tdgrfast tdphdelayed tdgrdelayed normal state "
        "basefreq enabled like"
    ),
    "fuse": (
        "monitoredobj monitoredterm switchedobj switchedterm fusecurve ratedcurrent delay action "
        "normal state basefreq enabled like"
    ),
    "swtcontrol": (
        "switchedobj switchedterm action lock delay normal state reset basefreq enabled like"
    ),
}
PROPERTIES = {kind: names.split() for kind, names in _PROPERTIES.items()}

# Properties that are left out: they write files or map them, or concern harmonics and dynamics.
DROPPED = _words("debugtrace memorymapping spectrum dynamiceq dynout userdata shaftdata shaftmodel")
LIBRARIES = frozenset(["usermodel"])  # native code, which is never loaded
FILES = frozenset(["csvfile", "pqcsvfile", "sngfile", "dblfile"])  # ldfjax reads them itself
SHAPES = frozenset(["loadshape", "tshape", "growthshape", "xycurve"])

# Classes that never reach OpenDSS. The first kind changes no flow.
PASSED_OVER = _words("monitor energymeter sensor spectrum priceshape dynamicexp")
UNMODELLED = {
    "storage": "batteries",
    "storagecontroller": "controls of batteries",
    "invcontrol": "inverters' controls, which power_flow takes as control=",
    "expcontrol": "inverters' controls, which power_flow takes as control=",
    "gendispatcher": "dispatchers of generators",
    "espvlcontrol": "local controls of batteries and solar plants",
    "isource": "current sources",
    "vccs": "controlled current sources",
    "vsconverter": "AC-DC converters",
    "upfc": "power flow controllers",
    "upfccontrol": "power flow controllers",
    "indmach012": "induction machines",
    "gicsource": "geomagnetic sources",
    "gicline": "geomagnetic lines",
    "gictransformer": "geomagnetic transformers",
}
PROTECTION = "fuse", "relay", "recloser"

# Commands and options that change the circuit in ways that are not followed. Any other that is not
# passed on only reports, draws or runs a study.
UNMODELLED_COMMANDS = _words(
    "allocateloads estimate capacity makeposseq reduce reconductor rephase remove setloadandgenkv "
    "obfuscate"
)
PASSED_OPTIONS = _words(
    "voltagebases defaultbasefrequency basefrequency earthmodel loadmult genmult controlmode "
    "normvminpu normvmaxpu allocationfactors cfactors %normal longlinecorrection"
)
# These are refused unless their value begins so.
USUAL_OPTIONS: dict[str, str | tuple[str, ...]] = {
    "year": "0",
    "loadmodel": "p",
    "cktmodel": "m",
    "allowduplicates": ("n", "f"),
}


def spell_out(word: str, known: list[str]) -> str | None:
    """The word itself, or the first that it abbreviates.

    >>> spell_out("calcv", COMMANDS), spell_out("de", PROPERTIES["generator"])
    ('calcvoltagebases', 'debugtrace')
    """
    word = word.lower()
    if word in known:
        return word
    return next((name for name in known if word and name.startswith(word)), None)
