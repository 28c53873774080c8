import pytest

from histmatch.problem.written_dates import readings


@pytest.mark.parametrize(
    ("texts", "first"),
    [
        (["02.03.2020", "13.03.2020"], "2020-03-02 00:00:00"),
        (["3/2/20", "3/13/20"], "2020-03-02 00:00:00"),
        (["02/03/20", "13/03/20"], "2020-03-02 00:00:00"),
        (["31.12.55", "31.12.75", "31.12.05"], "1955-12-31 00:00:00"),
        (["2-Mar-20", "12-Mar-20"], "2020-03-02 00:00:00"),
        (["02MAR2020"], "2020-03-02 00:00:00"),
        (["Monday, March 2nd, 2020"], "2020-03-02 00:00:00"),
        (["2. März 2020"], "2020-03-02 00:00:00"),
        (["3/13/2020 12:30 AM"], "2020-03-13 00:30:00"),
        (["3/13/2020 1 p.m."], "2020-03-13 13:00:00"),
        (["2020/03/13 24:00"], "2020-03-14 00:00:00"),
        (["13.03.2020 06:00 +01:00"], "2020-03-13 06:00:00+01:00"),
        (["13.03.2020 06:00+0100", "13.04.2020 06:00 UTC+2"], "2020-03-13 05:00:00+00:00"),
        (["13/03/2300"], "2300-03-13 00:00:00"),
        (["03/2020", "04/2020"], "2020-03"),
        (["Mar-20", "Apr-20"], "2020-03"),
        (["March 2020"], "2020-03"),
    ],
)
def test_dates_beyond_doubt(texts, first):
    (dates,) = readings(texts).values()
    assert str(dates[0]) == first


def test_doubtful_dates_have_each_reading():
    assert list(readings(["01/02/2020", "01/03/2020"])) == ["day first", "month first"]
    assert list(readings(["20/03/13", "20/03/14"])) == ["year first", "day first"]


@pytest.mark.parametrize(
    "texts",
    [[], ["north"], ["10-20"], ["1.2.3"], ["site 12"], ["Mar-20", "Mar-21"], ["31/02/2020"]],
)
def test_other_texts_are_no_dates(texts):
    assert readings(texts) == {}
