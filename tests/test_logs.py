"""Logs and tables as other people's tools write them."""

import re
from pathlib import Path

import pytest
from pytest import approx
from support import ROOT

from netquant import InputError
from netquant.scenario.loading import open_source

FILES = ROOT / "tests" / "cases" / "files"
WINDOWS = {
    "cp866": (
        "Обмен пакетами с ya.ru [192.0.2.1] с 32 байтами данных:|Ответ от 192.0.2.1: число байт=32 время={}мс TTL=55|"
        "Превышен интервал ожидания для запроса.|Статистика Ping для 192.0.2.1:|"
        "    Пакетов: отправлено = 4, получено = 2, потеряно = 2\n    (50% потерь)\nПриблизительное время в мс:\n"
        "    Минимальное = 12мсек, Максимальное = 15 мсек, Среднее = 13 мсек"
    ),
    "cp936": (
        "正在 Ping 192.0.2.1 具有 32 字节的数据:|来自 192.0.2.1 的回复: 字节=32 时间={}ms TTL=55|请求超时。|"
        "192.0.2.1 的 Ping 统计信息:|    数据包: 已发送 = 4，已接收 = 2，丢失 = 2 (50% 丢失)，"
    ),
    "cp932": (
        "192.0.2.1 に ping を送信しています 32 バイトのデータ:|"
        "192.0.2.1 からの応答: バイト数 =32 時間 ={}ms TTL=55|"
        "要求がタイムアウトしました。|192.0.2.1 の ping 統計:|"
        "    パケット数: 送信 = 4、受信 = 2、損失 = 2 (50% の損失)、"
    ),
    "cp850": (
        "Envoi d'une requête 'Ping'  2001:db8:12:34:56::1 avec 32 octets de données\xa0:|"
        "Réponse de 2001:db8:12:34:56::1\xa0: temps={} ms|Réponse de 2001:db8::2\xa0: Impossible de joindre l'hôte.|"
        "Statistiques Ping pour 2001:db8:12:34:56::1:|    Paquets\xa0: envoyés = 4, reçus = 4, perdus = 0 (perte 0%),"
    ),
}
STAMPS = [
    "",
    "[1595102942.853155] ",
    "2024-03-01T12:00:01+01:00 ",
    "Fri Mar  1 12:00:01 CET 2024: ",
    "3/1/2024 1:00:01 PM - ",
]


def read(content, form="ping", **keys):
    path = content if isinstance(content, Path) else Path("log.txt")
    if path is not content:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    scenario = (
        open_source("paper").changed({"uplink": [{"kind": "trace", "file": path, "format": form, **keys}]}).check()
    )
    return [None if value < 0 else value / 1e6 for value in scenario.uplink.stages[0].series], " ".join(
        scenario.origin.warnings
    )


@pytest.mark.parametrize(
    ("name", "keys", "delays", "warning"),
    [
        ("ping-de-loss.txt", {}, [12, None, None, 15], ""),
        ("ping-de-v6.txt", {}, [21, 23], ""),
        ("ping-ru.txt", {}, [21, 23], ""),
        ("ping-unread-line.txt", {}, [5, 6], "5 received, but 2 replies were read"),
        ("irtt-mixed-units.txt", {}, [1.2, 0.95, 1210, 0.8, 2], ""),
        ("fping-count.txt", {}, [4.1, None, 6.3], ""),
        ("fping-row.txt", {}, [4.1, None, 6.3, 5.2], ""),
        ("mtr-raw.txt", {}, [1.4, None, 1.6], ""),
        ("usec-header.csv", {"form": "delays"}, [0.0805, 0.1025, 0.095], ""),
        ("single-quoted-header.csv", {"form": "delays", "column": "value"}, [4, 6], ""),
        ("wireshark-ack-rtt.csv", {"form": "delays"}, [None, 12, None, 14], 'blank = "skip"'),
        ("wireshark-ack-rtt.csv", {"form": "delays", "blank": "skip"}, [12, 14], ""),
        ("pwsh-table.txt", {"form": "delays"}, [12, 14], ""),
        ("pwsh-table.txt", {"form": "delays", "column": "Latency"}, [12, 14], ""),
    ],
)
def test_the_cases(name, keys, delays, warning):
    found, said = read(FILES / name, **keys)
    assert found == delays and warning in said and bool(said) == bool(warning)


@pytest.mark.parametrize("stamp", STAMPS)
@pytest.mark.parametrize("code_page", WINDOWS)
def test_windows_in_any_language_and_code_page(code_page, stamp):
    opening, reply, loss, heading, counts = WINDOWS[code_page].split("|")
    lines = [
        "C:\\>ping 192.0.2.1",
        "",
        opening,
        loss,
        reply.format(12),
        loss,
        reply.format(15),
        "",
        heading,
        *counts.split("\n"),
        "^C",
    ]
    text = "".join(f"{stamp}{line}\r\n" for line in 2 * lines)
    for encoding in (code_page, "utf-16"):
        assert read(text.encode(encoding)) == (2 * [None, 12, None, 15], "")


@pytest.mark.parametrize("stamp", STAMPS)
def test_numbered_pings(stamp):
    def log(*lines):
        return read("".join(f"{stamp}{line}\n" for line in lines))

    one, two = (f"64 bytes from 192.0.2.1: icmp_seq={k} ttl=64 time={k}.5 ms" for k in (1, 2))
    bsd = [
        "PING a (192.0.2.1): 56 data bytes",
        one,
        two,
        "3 packets transmitted, 2 packets received, 33.3% packet loss",
    ]
    linux = [
        "PING a (192.0.2.1) 56(84) Bytes an Daten.",
        one,
        two.replace("time=2.5", "Zeit=2,5"),
        "3 Pakete übertragen, 2 empfangen, 33% Verlust",
    ]
    assert log(*bsd, *linux) == ([None, 1.5, 2.5, 1.5, 2.5, None], "")
    assert log(*(re.sub(r"[\d.]+", "\x1b[1;32m\\g<0>\x1b[0m", line) for line in bsd)) == log(*bsd)
    assert log(one, two, one, two) == (2 * [1.5, 2.5], "")


def test_what_is_taken_for_a_loss_is_named_unless_a_summary_confirms_it():
    reply = "Antwort von 192.0.2.1: Bytes=32 Zeit=12ms TTL=57\n"
    assert read(f"{reply}Kaffeepause\n{reply}") == (
        [12, None, 12],
        'log.txt: 1 lines such as "Kaffeepause" were read as lost pings.',
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (FILES / "ping-all-lost.txt", "all 3 pings in it were lost"),
        ("a : 1.0 2.0\nb : 3.0 -\n", "several hosts"),
        ("h 0 192.0.2.1\np 0 1400\n", "mtr does not list what was sent"),
    ],
)
def test_refusals(content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("content", "delays", "warning"),
    [
        ("100usec\n2 msec\nn/a\n", [0.1, 2, None], ""),
        ("n,rttMs\n1,2\n", [2], ""),
        ("Latency [microseconds]\n2000\n", [2], ""),
        ('note,rtt_ms\n"two\nlines, # and more",2\nplain,3\n', [2, 3], ""),
        ("| n | rtt (ms) |\n|---|---:|\n| 1 | 2 |\n", [2], ""),
        ("Latency (ms),Status\n2,Success\n0,TimedOut\n", [2, None], ""),
        ("All times in ms\nrtt\n2\n", [2], 'as its line "All times in ms" suggests'),
        ("rtt (ticks)\n0.5\n", [500], '"ticks" is no known unit'),
        ("seq,rtt_ms\n1,2\n2,2\n3,2\n6,2\n", [2] * 4, '"seq" skips 2 numbers'),
    ],
)
def test_tables(content, delays, warning):
    found, said = read(content, "delays")
    assert found == approx(delays) and warning in said and bool(said) == bool(warning)


def test_long_names_of_units_in_a_scenario():
    assert open_source("paper").changed({"run.period": "100usec"}).check().run.period == 1e-4
    assert read("5\n", "delays", unit="usec")[0] == [0.005]
