import pytest

from policies.tasks.file import read_tasks
from policies.tasks.task import Task
from tests.support.shared import outside_file

PLAIN = "input_tokens,output_tokens,power_w\n1200,5,0.25\n7,,0.5\n"
TASKS = [Task(input_tokens=1200, output_tokens=5, power_w=0.25), Task(input_tokens=7, power_w=0.5)]


@pytest.mark.parametrize("content", [
    PLAIN.encode("utf-8-sig"),
    PLAIN.replace("\n", "\r\n").encode("utf-16"),
    PLAIN.replace(",", "\t").encode("utf-16-le"),
    PLAIN.replace("\n", "\r").encode(),
    "Tâches, 1\n\nInput Tokens;OUTPUT_TOKENS;Power (W);note\n1.200;5;0,25;é\n;;;\n7;;0,5\n".encode("cp1252"),
    b'sep=,\n"power_w", "input_tokens",output_tokens\n2.5E-01,"1,200",5.0\n.5, 7\n',
])  # fmt: skip
def test_files_as_people_save_them(content, tmp_path):
    (file := tmp_path / "tasks.csv").write_bytes(content)
    assert read_tasks(file) == TASKS


@pytest.mark.parametrize(("text", "message"), [
    ("title\ninput_tokens,power_w\n5,1\n\n6,lots\n", "row 5, column power_w: 'lots' is not a number"),
    ("Input_Tokens\n0\n", "row 2, column Input_Tokens: '0' should be greater"),
    ("input_tokens\n2.5\n", "row 2, column input_tokens"),
    ("input_tokens\n1.000\n", "decimal or thousands"),
    ("input_tokens,channel_gain\n4,-90\n", "column channel_gain"),
    ("input_tokens,arrival_s\n4,nan\n", "finite"),
    ("input_tokens,power_w\n4,0,5\n", "row 2 has 3 cells"),
    ("input_tokens,output_token\n4,5\n", "did you mean output_tokens"),
    ("input_tokens,timestamp\n4,1/2/2023 9:00\n4,1/3/2023 9:00\n", "row 3.*or the month.*like 2023-11"),
    ("input_tokens,timestamp\n4,1/2/2023 9:00\n4,noon\n", "row 3, column timestamp: 'noon' is not a date"),
    ("input_tokens,timestamp\n4,1200\n4,1900\n", "row 2, column timestamp: '1200' is not a date"),
    ("input_tokens,timestamp\n4,23:59:00\n4,00:01:00\n", "row 2.*is not a date"),
    ("input_tokens,timestamp\n4,23/11/16 9:00\n", "row 2.*is not a date"),
    ("input_tokens,timestamp\n4,13/11/2023 9:00\n4,11/14/2023 9:00\n", "row 3.*is not a date"),
    ("input_tokens\n", "no tasks"),
    ("tokens\n4\n", "input_tokens"),
])  # fmt: skip
def test_a_bad_file_is_explained(text, message, tmp_path):
    (file := tmp_path / "tasks.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_tasks(file)


@pytest.mark.parametrize("times", [
    ("11/16/2023 18:17", "11/16/2023 18:18:30"),
    ("12/11/2023 11:59:30 PM", "13/11/2023 12:01 AM"),
    ("2023-11-05T23:59:00Z", "2023-11-06T01:00:30+01:00"),
    ("2023/11/16 18:17", "2023/11/16 18:18:30"),
    ("1.2.2023 9:00", "1.2.2023 9:01:30.0"),
])  # fmt: skip
def test_a_usage_log_with_a_spreadsheets_dates(times, tmp_path, caplog):
    rows = "".join(f"{time},x,5,7\n" for time in times)
    (file := tmp_path / "tasks.csv").write_text("timestamp,user,prompt_tokens,completion_tokens\n" + rows)
    assert read_tasks(file) == [Task(input_tokens=5, output_tokens=7, arrival_s=at) for at in (0, 90)]
    assert "Skipping the columns 'user'." in caplog.text


def test_a_file_in_the_form_of_the_azure_trace(tmp_path):
    rows = ["2024-02-29 23:59:58.2500000,120,30", "2024-03-01 00:00:02.5645790,400,9"]
    (file := tmp_path / "trace.csv").write_text("\n".join(["TIMESTAMP,ContextTokens,GeneratedTokens", *rows]))
    first, second = read_tasks(file)
    assert (first.arrival_s, second.input_tokens, second.output_tokens) == (0, 400, 9)
    assert second.arrival_s == pytest.approx(4.314579, abs=1e-5)


@pytest.mark.slow
def test_the_azure_trace_as_it_is():
    tasks = read_tasks(outside_file("azure-conversation-trace.csv"))
    assert (len(tasks), tasks[1].input_tokens, tasks[1].output_tokens) == (19_366, 396, 109)
    assert tasks[1].arrival_s == pytest.approx(4.314579, abs=1e-5)
