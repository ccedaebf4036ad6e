"""Columns are found under the names that logs use. All the rows are made up."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj

STARTS = pd.Timestamp("2024-03-14 21:00") + pd.to_timedelta([0, 50, 170, 260], unit="min")
STAYS = np.array([30, 7, 25, 90])
ENDS = STARTS + pd.to_timedelta(STAYS, unit="min")
MINUTE = pd.Timedelta(minutes=1)
# What a column holds. Capitals are of the end, and "<", "~" and ">" are before, during and after.
CELLS = {
    "t": STARTS,
    "T": ENDS,
    "<": STARTS - 3 * MINUTE,
    "~": STARTS + 2 * MINUTE,
    ">": ENDS + 600 * MINUTE,
    "d": STARTS.strftime("%m/%d/%Y"),
    "D": ENDS.strftime("%m/%d/%Y"),
    "c": STARTS.strftime("%H:%M:%S"),
    "C": ENDS.strftime("%H:%M:%S"),
    "u": STARTS.as_unit("s").asi8,
    "U": ENDS.as_unit("s").asi8,
    "n": [0, 3000, 10200, 15600],
    "N": [1800, 3420, 11700, 21000],
    "j": STARTS.as_unit("ms").asi8,
    "J": ENDS.as_unit("ms").asi8,
    "s": 60 * STAYS,
    "m": STAYS,
    "h": STAYS / 60,
    "l": 60_000 * STAYS,
    ":": [f"{stay // 60}:{stay % 60:02}:00" for stay in STAYS],
    "g": 60 * 10**9 * STAYS,
    "#": [4, 11, 2, 9],
    "%": [5, 12, 8, 13],
    "x": list("abcd"),
}
FOUND = {
    # Hire and taxis
    "Departure,Return,Departure station id,Duration (sec.)": "tT#s",
    "CheckoutDateLocal,ReturnDateLocal,CheckoutTimeLocal,ReturnTimeLocal": "dDcC",
    "Trip ID,Checkout Date,Checkout Time,Trip Duration Minutes": "#dcm",
    "Fecha_Retiro,Hora_Retiro,Fecha_Arribo,Hora_Arribo": "dcDC",
    "fecha,trip_minutes,unlock_date,lock_date": "dmtT",
    "DATE_BOOKING,DATE_FROM,DATE_UNTIL": "<tT",
    "STARTSTATIONLATITUDE,ENDSTATIONLATITUDE,STARTTIMEMS,ENDTIMEMS": "#%jJ",
    "request_datetime,on_scene_datetime,pickup_datetime,dropoff_datetime,trip_time": "<<tTs",
    "Trip Start Timestamp,Trip Seconds,Trip Miles": "ts#",
    "pickup_datetime,passenger_count,trip_time_in_secs": "t#s",
    "departure_time,arrival_time": "tT",
    "arrival_time,departure_time": "tT",
    "Date,Departure,Arrival": "dcC",
    # Calls, requests and incidents
    "Date,Time In,Time Out": "dcC",
    "Date,Time,Talk Time,Hold Time": "dc:#",
    "Date,Time,Handling Time": "dc:",
    "call time,wait_duration,call_duration": "t#s",
    "Created Date,Closed Date,Due Date,Resolution Action Updated Date": "tT>>",
    "open_dt,target_dt,closed_dt": "t>T",
    "requested_datetime,updated_datetime,closed_date": "t>T",
    "Incident Date,Alarm DtTm,Arrival DtTm,Close DtTm": "dt~T",
    "Call Date,Received DtTm,Entry DtTm,Dispatch DtTm,Available DtTm": "dt~~T",
    "INCIDENT_DATETIME,FIRST_ON_SCENE_DATETIME,INCIDENT_CLOSE_DATETIME": "t~T",
    "TFS_Alarm_Time,TFS_Arrival_Time,Last_TFS_Unit_Clear_Time": "t~T",
    "TimeCreate,TimeDispatch,TimeArrive,TimeClosed": "t~~T",
    # Computing
    "created_at,started_at,completed_at,updated_at": "<tT>",
    "created_at,started_at,duration": "<ts",
    "Submit,Start,End,Elapsed": "<tT:",
    "vmid,vmcreated,vmdeleted,max cpu": "xnN#",
    "task_start_time,task_end_time,start_node,end_node": "nN#%",
    "creation_time,deletion_time,scheduled_time": "nNn",
    "user,login,logout": "xuU",
    "LogOn,LogOff": "tT",
    "gmt_create,num_steps,exec_time_seconds,queue_time_seconds": "t#s%",
    "timestamp,status,response_time_ms": "u#l",
    "created_at,duration,deleted_at": "ts>",
    "timestamp,terminated_at": "tT",
    "start,resolution_time,duration": "u#s",
    # Charging, hospitals, transit and outages
    "connectionTime,disconnectTime,doneChargingTime": "tT~",
    "UTCTransactionStart,UTCTransactionStop,ChargeTime": "tT#",
    "Start_plugin,Start_plugin_hour,End_plugout,End_plugout_hour": "t#T%",
    "created,kwhTotal,chargeTimeHrs": "t#h",
    "admittime,dischtime,edregtime,edouttime": "tT<~",
    "stay_id,intime,outtime,los": "#tT%",
    "Date,Time,Min Delay,Min Gap,Vehicle": "dcm#%",
    "Date Event Began,Time Event Began,Date of Restoration,Time of Restoration": "dcDC",
    "OUTAGE.START.DATE,OUTAGE.START.TIME,OUTAGE.RESTORATION.DATE,OUTAGE.RESTORATION.TIME": "dcDC",
    "time_off,time_on,Secs Down": "txs",
    "Outage Date,Outage Time,Minutes Lost": "dcm",
    "Date,Trip Time,Duration": "dcs",
    "ts,exec_time_ns": "ug",
    "01 - Rental ID,01 - Rental Start Time,01 - Rental End Time": "#tT",
    "build_started_at,ci_duration,ci_test_duration": "ts#",
    "Start,Duration (h),Duration (min)": "t#m",
    # Equal columns
    "start,resolved,closed": "tTT",
    "start,end,end_ts": "tTU",
    "start,start_time,duration_s,duration_min": "ttsm",
    "when,logged,duration": "tts",
}


@pytest.fixture
def read_as(tmp_path):
    def read(header, codes, **options):
        columns = dict(zip(header.split(","), map(CELLS.get, codes), strict=True))
        pd.DataFrame(columns).to_csv(tmp_path / "log.csv", index=False)
        return hj.read_events(tmp_path / "log.csv", unit="min", **options)

    return read


def offered(text, argument):
    values = re.search(rf"{argument}: ((?:'[^']*'(?: or )?)+)", text)[1]
    return list(map(ast.literal_eval, values.split(" or ")))


@pytest.mark.parametrize(("header", "codes"), FOUND.items())
def test_times_and_stays_are_found_unaided(read_as, header, codes):
    log = read_as(header, codes)
    np.testing.assert_allclose([log.times, log.durations], [[0, 50, 170, 260], STAYS], rtol=1e-14)


@pytest.mark.parametrize(
    "name",
    [
        *("wait_seconds", "temp_min", "call_hour", "price_per_hour", "age_days", "day", "Min Gap"),
        *("interarrival_ms", "timeout_s", "wind m/s", "travel_time", "response_seconds", "hour"),
    ],
)
def test_other_numbers_are_offered_and_not_taken(read_as, name):
    log = read_as(f"time,user_id,{name}", "t#m")
    assert log.durations is None
    assert offered(log.notes[0], "pass duration") == [name]


def test_a_minimum_beside_a_maximum_is_not_in_minutes(read_as):
    assert read_as("time,min_delay,max_delay", "ts#").durations is None
    for header in ("time,min_delay,max_delay", "time,delay min,delay max"):
        np.testing.assert_array_equal(read_as(header, "ts#", duration=1).durations, STAYS)


def test_a_choice_among_columns_is_noted(read_as):
    (note,) = read_as("created_at,started_at,finished_at", "<tT").notes
    assert offered(note, "pass time") == ["created_at"]


def test_the_note_on_a_missing_stay_offers_what_can_be_passed(read_as):
    layout = "Date,TOC,CD,Mins A,Mins B", "dcCm#"
    with pytest.raises(ValueError, match=r"'Date \+ TOC' or 'Date \+ CD'\. Pass time"):
        read_as(*layout)
    (note,) = read_as(*layout, time="Date + TOC").notes
    for argument in ("end_time", "duration"):
        log = read_as(*layout, time="Date + TOC", **{argument: offered(note, argument)[0]})
        np.testing.assert_array_equal(log.durations, STAYS)


@pytest.mark.parametrize("name", ["first\nmoment", "first  moment", "a + b", "very long " * 9])
def test_a_name_that_an_error_offers_is_accepted(read_as, name):
    with pytest.raises(ValueError, match="Pass time") as error:
        read_as(f"{name},other", "t>")
    text = re.search("could be '([^']*)'", str(error.value))[1]
    assert read_as(f"{name},other", "t>", time=text).origin == STARTS[0]


def test_columns_that_differ_only_far_down_are_not_equal(read):
    rows = [f"{i},{i + 5},{i + 5 + (i == 2400)}" for i in range(2500)]
    with pytest.raises(ValueError, match=r"'resolved' or 'closed'\. Pass end_time"):
        read(" / ".join(["start,resolved,closed", *rows]))


@pytest.mark.parametrize(
    ("text", "argument"),
    [
        ("time / 1710406800000 / 1710406900000", "time_unit"),
        ("time / 1710406800000000000 / 1710406900000000000", "time_unit"),
        ("time,duration / 1,1:30 / 2,2:30", "duration_unit"),
        ("time;duration / 1;1.250 / 2;2.125", "decimal"),
        ("time / Mon 03/04/2024 09:00 UTC / Tue 04/04/2024 10:00 UTC", "time_format"),
    ],
)
def test_every_value_that_an_error_offers_is_accepted(read, text, argument):
    with pytest.raises(ValueError, match=argument) as error:
        read(text)
    assert {len(read(text, **{argument: x})) for x in offered(str(error.value), argument)} == {2}


def test_the_zone_that_an_error_offers_has_the_abbreviations(read):
    text = "time / 2024-03-31 01:30 CET / 2024-03-31 03:30 CEST"
    with pytest.raises(ValueError, match="timezone") as error:
        read(text)
    assert read(text, timezone=re.search("such as '(.*)'", str(error.value))[1]).horizon == 60
