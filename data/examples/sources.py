"""Where the case studies' public files live, and how they are fetched, checked and cached."""

import os
from pathlib import Path
from urllib.parse import quote

from spillover.data.errors import InputError

_HOST = "https://raw.githubusercontent.com"
FOLDERS = {
    "chicago": f"{_HOST}/nick3703/Chicago-Data/169b273e9d8072e5e130461aa4adbaef3f6e2afd",
    "germany": f"{_HOST}/sdfordham/pysyncon/34350ca548370902bc40cfcf6d37d97b9de0839e/data",
    "gvar": f"{_HOST}/franzmohr/bgvars/40f25c7e27fa836a9ce888bc3c348e569474ee61/data-raw/gvar2019",
    "banks": f"{_HOST}/jc-cisneros/graphsdecomposability/"
    "49099cd97b77316862f9f67edf73b895223a05f0/1_data/source/raw/ddly",
}
SHA256 = {
    "chicago/crime.csv": "1d55696b987979f2d49691609a58996683cddf2c31919320e7ca6fdc6d34f8f0",
    "chicago/neighborhood.mtx": "cb36a598bd2cc914c1493d7e75d0b81f4b1652f8b40f3263e2ad945ff66a1fcf",
    "chicago/pop.csv": "d9a0b7daf95514658b64ee0b103f686e14a540855aa0c9ff921f4f1c7dea6ca7",
    "chicago/unemp.csv": "d54d1bd494897ef55cc41084b9e6e446107eb947930954774fd09d86b0f5390c",
    "chicago/wealth.csv": "5ba337bba1fa692c496621aa6365d263f5a6d298b92f454fef28df3198818d92",
    "chicago/ym.csv": "ddd7b4e6fe2c395c9563cd5f8506b7bc7eab9e4b82f97e7ee0ea607e7f196539",
    "germany/germany.csv": "c59ff635faaf43729eaefdf5e9a4584fc3112a56fdab84b9ac5f78e1b6302e83",
    "gvar/Country Data (1979Q2-2019Q4).xls": ("5ce1309f31fde0c0cf6f9d18e68ed24e3b956b9f6d1d44adfee53f1e65bc5c84"),
    "gvar/Trade Flows (1980-2016).xls": ("84ff3f55470ae7a139e8456f5182ffacab84f69e5a25867e06d2d992a6b613c1"),
    "gvar/Country Codes.xls": "b072199f23250250d0fe9b6ae96e0689916702142b1c8fe482f3978d7663f684",
    "banks/ddly-data.csv": "9e4fd1b738fd69e3cbfb2b72bc4e6aede92c30a9ad35b33aac2e7d57dfd1e2b2",
    "banks/bank_names.csv": "b6f5edd47f181075dc6699862ebb9cc620f7b8b773b6709413b4fd3821ad5bdc",
}


def fetch(name: str) -> Path:
    """The local path of one file: from the folder SPILLOVER_DATA, the cache, or a checked download."""
    import pooch

    mirror = os.environ.get("SPILLOVER_DATA")
    if mirror and (path := Path(mirror, name)).is_file():
        if pooch.file_hash(str(path)) != SHA256[name]:
            raise InputError(f"{path} is not the published file: its SHA-256 differs. Replace or remove it.")
        return path
    folder, file = name.split("/")
    url = f"{FOLDERS[folder]}/{quote(file)}"
    try:
        return Path(pooch.retrieve(url, SHA256[name], fname=file, path=pooch.os_cache("spillover") / folder))
    except OSError as error:
        raise InputError(
            f"Could not download {url} ({type(error).__name__}). Check the connection and that "
            f"{pooch.os_cache('spillover')} can be written to, or save the file "
            f"as {name} in a folder and name that folder in SPILLOVER_DATA."
        ) from error
    except ValueError as error:
        raise InputError(f"The download of {url} is not the published file: its SHA-256 differs.") from error
